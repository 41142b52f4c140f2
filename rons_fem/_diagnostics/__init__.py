"""The report and the warnings. They watch a finished correction or projection."""
