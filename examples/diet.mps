* The cheapest day's food with enough energy and protein, and not too much fat. The figures are made up.
NAME          DIET
ROWS
 N  COST
 G  ENERGY
 G  PROTEIN
 L  FAT
COLUMNS
    OATS      COST      0.30   ENERGY    380
    OATS      PROTEIN   13     FAT       7
    MILK      COST      0.12   ENERGY    62
    MILK      PROTEIN   3.3    FAT       3.4
    BEANS     COST      0.45   ENERGY    330
    BEANS     PROTEIN   21     FAT       1
    CHEESE    COST      1.10   ENERGY    400
    CHEESE    PROTEIN   25     FAT       33
RHS
    NEED      ENERGY    2200   PROTEIN   110
    NEED      FAT       70
BOUNDS
 UP MOST      OATS      3
 UP MOST      BEANS     2
ENDATA
