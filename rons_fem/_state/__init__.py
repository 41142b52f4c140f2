"""The dofs of the state as one flat vector, and the user's vectors in that layout."""
