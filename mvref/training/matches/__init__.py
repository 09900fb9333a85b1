"""The training data of the learned aligner: crops in bulk, made hard on the device."""
