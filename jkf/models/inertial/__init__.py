"""Strapdown navigation, which needs only jkf's public classes and `imu.py`, so that it can be copied and changed."""
