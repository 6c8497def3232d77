"""A problem with its model: fitted, checked, solved and scored. The verbs are built from these steps."""
