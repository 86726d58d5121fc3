"""The cases of the papers behind the locators, on simulated steady-state phasors, beside the papers' figures."""
