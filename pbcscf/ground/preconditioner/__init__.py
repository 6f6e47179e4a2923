"""A model of the interaction, in a few charges for each atom, that takes the stiffness out of an SCF."""
