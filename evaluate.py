"""Evaluate raw and refined keypoints: python evaluate.py task=sfm feature=sift data_root=DIR"""

from mvref.evaluation.main import main

if __name__ == "__main__":
    main()
