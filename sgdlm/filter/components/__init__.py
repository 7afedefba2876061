"""What a preset adds to the paper's model. `Component`, in `filter/spec.py`, lists where one can act."""
