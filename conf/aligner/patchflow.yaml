_target_: mvref.aligners.patchflow.PatchFlowAligner
warp: false  # cut the patches through each match's guessed shape; the paper does not
