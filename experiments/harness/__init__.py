"""What the experiments share: samples, vmapped fits, timing, figures and reports."""
