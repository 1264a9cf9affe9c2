"""Mass-action reaction networks under the chemical Langevin equation."""
