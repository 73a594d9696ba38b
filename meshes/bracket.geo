// An L-shaped bracket with a bore in each arm, in centimetres.
// gmsh -2 bracket.geo -o bracket.msh
SetFactory("OpenCASCADE");

Rectangle(1) = {0, 0, 0, 12, 4, 1.9};
Rectangle(2) = {0, 0, 0, 4, 8, 1.9};
// A web with a round edge joins the arms.
Rectangle(3) = {2, 2, 0, 4, 4};
Disk(4) = {6, 6, 0, 2};
BooleanDifference(5) = { Surface{3}; Delete; }{ Surface{4}; Delete; };
BooleanUnion(6) = { Surface{1}; Delete; }{ Surface{2, 5}; Delete; };
Disk(7) = {2, 6.2, 0, 0.8};
Disk(8) = {10.2, 2, 0, 0.8};
BooleanDifference(9) = { Surface{6}; Delete; }{ Surface{7, 8}; Delete; };

hot() = Curve In BoundingBox{1.1, 5.3, -1, 2.9, 7.1, 1};
warm() = Curve In BoundingBox{9.3, 1.1, -1, 11.1, 2.9, 1};
edge() = Abs(Boundary{ Surface{9}; });
edge() -= {hot(), warm()};

Physical Curve("hot_bore") = {hot()};
Physical Curve("warm_bore") = {warm()};
Physical Curve("edge") = {edge()};
Physical Surface("steel") = {9};

Mesh.MeshSizeMax = 0.3;
Mesh.MeshSizeFromCurvature = 28;
