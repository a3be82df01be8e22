"""The methods that a user can choose. Pickles name `options`, so it must stay where it is."""
