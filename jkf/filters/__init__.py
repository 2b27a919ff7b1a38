"""The init/step/run base, the filters, the smoother and the verbs."""
