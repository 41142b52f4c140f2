"""From the user's forms to values and gradients."""
