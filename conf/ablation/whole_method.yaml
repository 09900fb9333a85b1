# @package _global_
# For task=cameras. Every part of the method, to compare the others with.
variant: whole_method
