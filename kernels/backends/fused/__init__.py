"""The GPU back end: a lane kernel, traced with one lane, becomes scalar C that one thread runs for one item."""
