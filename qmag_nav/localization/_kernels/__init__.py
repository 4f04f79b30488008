"""The estimator's inner loops, in C. `pip install` and `colcon build` compile them."""
