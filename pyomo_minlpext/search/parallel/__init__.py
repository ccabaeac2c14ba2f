"""The tree search, OBBT and cut strengthening on several workers. The methods themselves are in the layers below."""
