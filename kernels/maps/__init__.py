"""A whole point of a stability map in one GPU thread, composed of the lane functions of the general method."""
