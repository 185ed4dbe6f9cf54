"""The last stage: the error variance, the tests of the model, and the fall-back."""
