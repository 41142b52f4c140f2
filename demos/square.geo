// The unit square, which demo_drop.py refines. gmsh -2 square.geo writes square.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Physical Surface("fluid") = {1};
Mesh.MeshSizeMax = 1 / 22;
Mesh.Algorithm = 5; // Delaunay, which leaves no regular pattern
