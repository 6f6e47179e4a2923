"""Small inputs of other programs. The first four hold one antiferromagnet, with deuterium and with fixed atoms."""

ESPRESSO = """ &control title = 'a/b ! c' /
 &system
  ibrav = 0, A = 2.2225, nat = 4, ntyp = 3, nspin = 2  ! two kinds of Mn
  starting_magnetization(1) = 0.4, -0.4
 /
ATOMIC_SPECIES
Mn1 54.938 Mn.upf
Mn2 1.0 Mn.upf
H 2.0141 H.upf
CELL_PARAMETERS {alat}
2 1 1
1 2 1
1 1 2
ATOMIC_POSITIONS (crystal)
Mn1 0 0 0 0 0 0
Mn2 0.5 0.5 0.5
H 1/4 1/4 1/4 1 1 0
H 0.75 0.75 0.75
K_POINTS gamma
"""
ABINIT = """acell 3*2.2225 Angstrom  rprim 2 1 1  1 2 1  1 1 2  # a comment
ntypat 2 znucl 25 1 amu 54.938 2.0141 natom 4 typat 2*1 2*2
xred 3*0 3*.5 3*1/4 3*3/4
nsppol 1 nspden 2 spinat 0 0 2.8 0 0 -2.8 6*0
natfix 1 iatfix 1 natfixz 1 iatfixz 3
"""
CP2K = """@SET HALF 0.22225
&FORCE_EVAL
  &SUBSYS
    &CELL
      A [nm] 0.4445 ${HALF} ${HALF}
      B 2.2225 4.445 2.2225
      C 2.2225 2.2225 4.445
    &END CELL
    &COORD
      SCALED
      up 0 0 0
      Mn2 .5 .5 .5
      H .25 .25 .25
@IF ${HALF} == 1
      O .1 .1 .1
@ENDIF
      H .75 .75 .75
    &END
    &KIND up
      ELEMENT Mn
      MAGNETIZATION 2.8
    &END
    &KIND Mn2
      MAGNETIZATION -2.8
    &END
    &KIND H
      MASS 2.0141
    &END
  &END SUBSYS
&END FORCE_EVAL
&MOTION
  &CONSTRAINT
    &FIXED_ATOMS
      LIST 1..1
    &END
    &FIXED_ATOMS
      COMPONENTS_TO_FIX Z
      LIST 3
    &END
  &END
&END
"""
CASTEP = """%BLOCK lattice_abc
bohr
10.28764 10.28764 10.28764
33.55731 33.55731 33.55731
%ENDBLOCK lattice_abc
%BLOCK positions_frac
Mn 0 0 0 SPIN=2.8
Mn 0.5 0.5 0.5 SPIN : -2.8
H:D 1/4 1/4 1/4
H:D 0.75 0.75 0.75
%ENDBLOCK positions_frac
%BLOCK species_mass
H:D 2.0141
%ENDBLOCK species_mass
%BLOCK ionic_constraints
1 Mn 1 1 0 0
2 Mn 1 0 1 0
3 Mn 1 0 0 1
4 H:D 1 0 0 1
%ENDBLOCK ionic_constraints
"""
D12 = "AlP\nCRYSTAL\n0 0 0\n216\n5.45\n2\n13 0.0 0.0 0.0\n15 0.25 0.25 0.25\nEND\n"
GUI = """3 5 6
0 2.715 2.715
2.715 0 2.715
2.715 2.715 0
2
1 0 0\n0 1 0\n0 0 1\n0 0 0
-1 0 0\n0 -1 0\n0 0 -1\n1.3575 1.3575 1.3575
1
214 0 0 0
"""
OUTPUT = """ PRIMITIVE CELL - CENTRING CODE 5/0 VOLUME=    40.469656 - DENSITY  2.378 g/cm^3
         A              B              C           ALPHA      BETA       GAMMA
     3.85373196     3.85373196     3.85373196    60.000000  60.000000  60.000000
 *******************************************************************************
 ATOMS IN THE ASYMMETRIC UNIT    2 - ATOMS IN THE UNIT CELL:    2
     ATOM                 X/A                 Y/B                 Z/C
 *******************************************************************************
      1 T  13 AL    0.000000000000E+00  0.000000000000E+00  0.000000000000E+00
      2 T 215 P     2.500000000000E-01  2.500000000000E-01  2.500000000000E-01

 DIRECT LATTICE VECTORS CARTESIAN COMPONENTS (ANGSTROM)
          X                    Y                    Z
   0.000000000000E+00   0.272500000000E+01   0.272500000000E+01
   0.272500000000E+01   0.000000000000E+00   0.272500000000E+01
   0.272500000000E+01   0.272500000000E+01   0.000000000000E+00
"""
SHELX = """TITL rutile in P4(2)/mnm
CELL 0.71073 4.594 4.594 2.959 90 90 90
LATT 1
SYMM -X, -Y, Z
SYMM 0.5-Y, 0.5+X, 0.5+Z
SYMM 0.5+Y, 0.5-X, 0.5+Z
SYMM 0.5-X, 0.5+Y, 0.5-Z
SYMM 0.5+X, 0.5-Y, 0.5-Z
SYMM Y, X, -Z
SYMM -Y, -X, -Z
SFAC Ti O
UNIT 2 4
L.S. 4
FVAR 1.0
Ti1 1  0.00000  0.00000  10.00000  10.12500  0.005 0.005 =
    0.004 0 0 0
O1  2  0.30500  0.30500  0.00000  10.25000  0.005
HKLF 4
END
Q1 1 0.1 0.2 0.3 11.0 0.05 0.4
"""
TURBOMOLE = (
    "$coord\n0 0 0 si\n2.565 2.565 2.565 si f\n$periodic 3\n$lattice\n0 5.13 5.13\n5.13 0 5.13\n5.13 5.13 0\n$end\n"
)
MAGNETIC_CIF = """data_MnF2
_parent_space_group.name_H-M_alt 'P 42/m n m'
_cell_length_a 4.873
_cell_length_b 4.873
_cell_length_c 3.310
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
loop_
_space_group_symop_magn_operation.id
_space_group_symop_magn_operation.xyz
1 x,y,z,+1
2 -x,-y,z,+1
3 -y+1/2,x+1/2,z+1/2,-1
4 y+1/2,-x+1/2,z+1/2,-1
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Mn1 0 0 0
F1 0.305 0.305 0
loop_
_atom_site_moment.label
_atom_site_moment.crystalaxis_x
_atom_site_moment.crystalaxis_y
_atom_site_moment.crystalaxis_z
Mn1 0 0 4
"""
SAMPLES = [
    *[("a.in", ESPRESSO), ("a.abi", ABINIT), ("a.inp", CP2K), ("a.cell", CASTEP), ("a.d12", D12), ("a.gui", GUI)],
    *[("a.out", OUTPUT), ("a.res", SHELX), ("coord", TURBOMOLE), ("a.mcif", MAGNETIC_CIF)],
]
