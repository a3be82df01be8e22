"""The methods of Dussault, Frappier and Gilbert, as the paper states them."""
