"""Light transport from voxels to histograms: linear operators behind one protocol."""
