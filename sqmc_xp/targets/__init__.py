"""A model and its data as the algorithms see them, with every call into the model checked."""
