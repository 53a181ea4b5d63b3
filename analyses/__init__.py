"""One folder for each question: its options, variables, batch, answer for one parameter set, and text."""
