// The wall of a pipe, for demo 5. `gmsh -2 pipe.geo` writes pipe.msh.
Point(1) = {0, 0, 0};
For ring In {1:3}
  radius = 0.25 * (ring + 1);
  For k In {0:3}
    Point(10 * ring + k) = {radius * Cos(k * Pi / 2), radius * Sin(k * Pi / 2), 0};
  EndFor
  For k In {0:3}
    Circle(10 * ring + k) = {10 * ring + k, 1, 10 * ring + (k + 1) % 4};
  EndFor
  Curve Loop(ring) = {10 * ring : 10 * ring + 3};
  Transfinite Curve{10 * ring : 10 * ring + 3} = 9;
EndFor
Plane Surface(1) = {2, 1};
Plane Surface(2) = {3, 2};

Physical Surface("lining") = {1};
Physical Surface("shell") = {2};
Physical Curve("cooled") = {30};
Mesh.MshFileVersion = 2.2;
