// The thin wall of a pipe bend, for demo 9. `gmsh -2 bend.geo` writes bend.msh.
SetFactory("OpenCASCADE");
Torus(1) = {0, 0, 0, 1, 0.4, Pi / 2};
Delete { Volume{1}; }
Delete { Surface{2, 3}; }

Physical Surface("wall") = {1};
Physical Curve("inlet") = Curve In BoundingBox{0.5, -0.01, -0.5, 1.5, 0.01, 0.5};
Mesh.MeshSizeMin = 0.3;
Mesh.MeshSizeMax = 0.3;
Mesh.ElementOrder = 4;
Mesh.MshFileVersion = 2.2;
