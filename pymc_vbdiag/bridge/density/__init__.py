"""Compile a model's log density and its variables, by our compiler or by PyTensor's."""
