// A connecting rod, for the README. `gmsh -2 rod.geo` writes rod.msh.
SetFactory("OpenCASCADE");

// The outline: an arc around each end, and two flanks that meet the arcs at an angle.
Point(1) = {0, 0, 0};        Point(2) = {110, 0, 0};
Point(3) = {21.6, 28.8, 0};  Point(4) = {-36, 0, 0};  Point(5) = {21.6, -28.8, 0};
Point(6) = {98, -16, 0};     Point(7) = {130, 0, 0};  Point(8) = {98, 16, 0};
Point(9) = {66, -15, 0};     Point(10) = {66, 15, 0};
Circle(1) = {3, 1, 4}; Circle(2) = {4, 1, 5}; Spline(3) = {5, 9, 6};
Circle(4) = {6, 2, 7}; Circle(5) = {7, 2, 8}; Spline(6) = {8, 10, 3};
Curve Loop(1) = {1:6};

Circle(7) = {0, 0, 0, 24};     Curve Loop(2) = {7};
Circle(8) = {110, 0, 0, 11};   Curve Loop(3) = {8};
Ellipse(9) = {58, 0, 0, 18, 7}; Curve Loop(4) = {9};
Plane Surface(1) = {1:4};

Physical Surface("rod") = {1};
Physical Curve("crank") = {7};
Physical Curve("pin") = {8};
Mesh.MeshSizeMax = 8;
Mesh.MeshSizeFromCurvature = 20;
Mesh.ElementOrder = 2;
Mesh.MshFileVersion = 2.2;
