"""`HammersteinWiener`: a linear block between static curves."""
