"""Estimators that follow parameters or the process noise while the data arrives."""
