/* The arrays that the kernels work on, and the few operations that Python has and C lacks. */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

typedef {{ index_type }} Index;
typedef struct { double *at; int size; } Vector;
typedef struct { double *at; int size, columns; } Matrix;
typedef struct { double *at; int size, columns, depth; } Cube;
typedef struct { Index *at; int size; } Indices;
typedef struct { int *at; int size; } Integers;
typedef struct { int *at; int size, columns; } IntegerMatrix;
typedef struct { bool *at; int size; } Flags;

/* A test may define this to check every index against its bound. */
#ifndef CHECKED
#define CHECKED(index, bound) (index)
#endif

#define AT(array, i) (array).at[CHECKED(i, (array).size)]
#define AT2(array, i, j) \
    (array).at[CHECKED(i, (array).size) * (array).columns + CHECKED(j, (array).columns)]
#define AT3(array, i, j, k) \
    (array).at[(CHECKED(i, (array).size) * (array).columns + CHECKED(j, (array).columns)) * \
               (array).depth + CHECKED(k, (array).depth)]

static inline Vector part_of(Vector whole, int first, int end)
{
    return (Vector){whole.at + CHECKED(first, end + 1), CHECKED(end, whole.size + 1) - first};
}

static inline Vector rest_of(Vector whole, int first) { return part_of(whole, first, whole.size); }

static inline Vector row_of(Matrix whole, int row)
{
    return (Vector){whole.at + CHECKED(row, whole.size) * whole.columns, whole.columns};
}

/* As in Python, the first argument stands unless the second is beyond it. */
static inline double min_real(double a, double b) { return b < a ? b : a; }
static inline double max_real(double a, double b) { return b > a ? b : a; }
static inline int min_int(int a, int b) { return b < a ? b : a; }
static inline int max_int(int a, int b) { return b > a ? b : a; }

static inline double squared(double a) { return a * a; }
static inline bool is_nan(double a) { return a != a; }
static inline bool is_finite(double a) { return fabs(a) < INFINITY; }

/* A half goes to the even number. What no int can hold gives 0. */
static inline int nearest_int(double a)
{
    if (!(fabs(a) < 1e9)) {
        return 0;
    }
    double below = floor(a);
    int whole = (int)below;
    return whole + (a - below > 0.5 || (a - below == 0.5 && whole % 2 != 0));
}

/* These round towards minus infinity, for a positive b. */
static inline int modulo_int(int a, int b) { return a % b + (a % b < 0 ? b : 0); }
static inline int floor_divide_int(int a, int b) { return (a - modulo_int(a, b)) / b; }
static inline double modulo_real(double a, double b)
{
    double rest = fmod(a, b);
    return rest < 0 ? rest + b : rest;
}
