"""The equation as a user states it: its terms, inputs and exteriors, and checks of them."""
