"""Quality control: each report against its neighbours and its own record."""
