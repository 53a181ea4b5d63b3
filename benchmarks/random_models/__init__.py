"""Random models in the field's usual forms, whose answers are compared with independent ones."""
