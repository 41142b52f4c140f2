"""Time stepping for users who have no loop yet, its record, and the audit of a loop."""
