"""hp finite elements on a plane region: curved triangles, in layers that thin towards its wall."""
