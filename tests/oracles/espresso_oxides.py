"""Quantum ESPRESSO's gaps and d-shell moments for antiferromagnetic NiO and MnO with PBE+U.

    python tests/oracles/espresso_oxides.py FOLDER_OF_PSEUDOPOTENTIALS

It needs pw.x and ld1.x 6.x, and the potentials that Debian's quantum-espresso-data holds. That has none for Mn, so one
is generated with the radii of its Fe.pbe-spn-rrkjus_psl.0.2.1.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

MANGANESE = """&input title='Mn', zed=25, rel=1, config='[Ar] 4s2 3d5 4p0', iswitch=3, dft='PBE' /
&inputp pseudotype=3, file_pseudopw='Mn.UPF', lloc=-2, rcloc=1.8, which_augfun='PSQ', rmatch_augfun=0.68,
nlcc=.true., new_core_ps=.true., rcore=0.6, tm=.true. /
6
3S 1 0 2 0 1.1 1.3 0
4S 2 0 2 0 0.8 1.4 0
3P 2 1 6 0 1.0 1.3 0
4P 3 1 0 0 1.0 1.6 0
3D 3 2 5 0 1.4 2.0 0
3D 3 2 0 -0.4 1.4 2.0 0
"""
OXIDE = """&control pseudo_dir='.' /
&system ibrav=0, A={a}, nat=4, ntyp=3, ecutwfc=65, ecutrho=650, nspin=2, tot_magnetization=0, nbnd=28,
starting_magnetization(1)=0.5, starting_magnetization(2)=-0.5, lda_plus_u=.true., U_projection_type='atomic',
Hubbard_U(1)={u}, Hubbard_U(2)={u} /
&electrons conv_thr=1e-6, mixing_beta=0.4 /
ATOMIC_SPECIES
{metal}1 1 {metal}.UPF
{metal}2 1 {metal}.UPF
O 1 O.UPF
CELL_PARAMETERS alat
1 0.5 0.5
0.5 1 0.5
0.5 0.5 1
ATOMIC_POSITIONS crystal
{metal}1 0 0 0
{metal}2 0.5 0.5 0.5
O 0.25 0.25 0.25
O 0.75 0.75 0.75
K_POINTS automatic
4 4 4 0 0 0
"""

with tempfile.TemporaryDirectory() as folder:

    def run(program, text):
        return subprocess.run([program], input=text, cwd=folder, capture_output=True, text=True, check=True).stdout

    for symbol, name in (("Ni", "Ni.pbe-spn-kjpaw_psl.1.0.0.UPF"), ("O", "O.pbe-kjpaw.UPF")):
        shutil.copy(Path(sys.argv[1], name), Path(folder, f"{symbol}.UPF"))
    run("ld1.x", MANGANESE)
    for metal, a, u in (("Ni", 4.17, 6.2), ("Mn", 4.445, 3.9)):
        output = run("pw.x", OXIDE.format(metal=metal, a=a, u=u))
        top, bottom = map(float, re.findall(r"lowest unoccupied level \(ev\):\s+(\S+)\s+(\S+)", output)[-1])
        up, down = map(float, re.findall(r"atom\s+1\s+Tr\[ns\(na\)\].*=\s+(\S+)\s+(\S+)", output)[-1])
        print(f"{metal}O: gap {bottom - top:.3f} eV; d electrons {up:.3f} up and {down:.3f} down", flush=True)
