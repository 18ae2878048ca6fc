"""The stages that the jobs share."""
