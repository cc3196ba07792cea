"""What every layer needs: refusals, safe writes, declared options and the memory limit."""
