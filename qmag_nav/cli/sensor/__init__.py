"""The commands that run, measure and train an NV sensor."""
