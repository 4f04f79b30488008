/* The complex raster of terrain.py, and the filters of scales.py. */

#include "arrays.h"

/* Twice the lanes where the processor has them. With no fused multiply-add, the bits are alike. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif

#define BLOCK 32 /* columns whose sums fit the registers */
#define LEAST_WEIGHT 1e-6f

typedef float Lanes __attribute__((vector_size(32), aligned(4), may_alias));

typedef struct {
    float *data;
    Index height, width;
} Raster;

static int floats(PyObject *array, void *raster) {
    Py_buffer buffer;
    if (PyObject_GetBuffer(array, &buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) return 0;
    int fits = buffer.ndim == 2 && !strcmp(buffer.format, "f");
    if (fits) *(Raster *)raster = (Raster){buffer.buf, buffer.shape[0], buffer.shape[1]};
    PyBuffer_Release(&buffer);
    if (!fits) PyErr_SetString(PyExc_TypeError, "expected 2 axes of type 'f'");
    return fits;
}

static int complexes(PyObject *array, void *view) { return view_of(array, view, "Zf"); }

/* `pixels` is (2, count), less 1 for the frame. `out` is (count, 2), real and imaginary. */
static PyObject *bilinear(PyObject *self, PyObject *args) {
    View raster, pixels, out;
    if (!PyArg_ParseTuple(args, "O&O&O&", complexes, &raster, doubles, &pixels, doubles, &out))
        return NULL;
    if (raster.shape[1] < 2 || raster.shape[2] < 2 || pixels.shape[1] != 2 ||
        out.shape[1] != pixels.shape[2] || out.shape[2] != 2)
        return misfit();
    double last_row = raster.shape[1] - 2, last_col = raster.shape[2] - 2;
    for (Index n = 0; n < pixels.shape[2]; n++) {
        double down = AT(pixels, 0, 0, n) + 1, across = AT(pixels, 0, 1, n) + 1;
        down = down > 0 ? (down < last_row ? down : last_row) : 0; /* NaN too lands on the frame */
        across = across > 0 ? (across < last_col ? across : last_col) : 0;
        Index row = down, col = across;
        down -= row, across -= col;
        for (int part = 0; part < 2; part++) {
            double edge[2];
            for (int k = 0; k < 2; k++) {
                double left = ITEM(float, raster, 0, row + k, col)[part];
                edge[k] = left + across * (ITEM(float, raster, 0, row + k, col + 1)[part] - left);
            }
            AT(out, 0, n, part) = edge[0] + down * (edge[1] - edge[0]);
        }
    }
    Py_RETURN_NONE;
}

static Index nearest_index(double index, Index count) {
    return index > 0 ? (index < count - 1 ? (Index)(index + 0.5) : count - 1) : 0;
}

/* Copies into `out` what `table` holds at the nodes nearest to (count, 2) `pixels`, whose rows and
   columns are scaled first. The table has rows, columns and then any axes. */
static PyObject *nearest(PyObject *self, PyObject *args) {
    Py_buffer table, out;
    PyObject *given;
    View pixels;
    double per_row, per_col;
    if (!PyArg_ParseTuple(args, "OO&(dd)w*", &given, doubles, &pixels, &per_row, &per_col, &out))
        return NULL;
    if (PyObject_GetBuffer(given, &table, PyBUF_C_CONTIGUOUS)) {
        PyBuffer_Release(&out);
        return NULL;
    }
    Index size = table.ndim > 1 && table.len ? table.len / table.shape[0] / table.shape[1] : 0;
    int fits = size && pixels.shape[2] == 2 && out.len == pixels.shape[1] * size;
    for (Index n = 0; fits && n < pixels.shape[1]; n++) {
        Index row = nearest_index(AT(pixels, 0, n, 0) * per_row, table.shape[0]);
        Index col = nearest_index(AT(pixels, 0, n, 1) * per_col, table.shape[1]);
        memcpy((char *)out.buf + n * size, (char *)table.buf + (row * table.shape[1] + col) * size,
               size);
    }
    PyBuffer_Release(&table), PyBuffer_Release(&out);
    if (!fits) return misfit();
    Py_RETURN_NONE;
}

/* Fills `out` inside its frame with field + lattice + i × detail. The nodes of `lattice` evenly
   span the field's, and it is bilinear between them. */
static PyObject *compose(PyObject *self, PyObject *args) {
    Raster field, detail;
    View lattice, out;
    if (!PyArg_ParseTuple(args, "O&O&O&O&", floats, &field, doubles, &lattice, floats, &detail,
                          complexes, &out))
        return NULL;
    Index height = field.height, width = field.width;
    Index rows = lattice.shape[1], cols = lattice.shape[2];
    if (height < 2 || width < 2 || rows < 2 || cols < 2 || detail.height != height ||
        detail.width != width || out.shape[1] != height + 3 || out.shape[2] != width + 3)
        return misfit();
    double per_row = (rows - 1.0) / (height - 1), per_col = (cols - 1.0) / (width - 1);
    double *line = malloc(cols * sizeof(double));
    if (!line) return PyErr_NoMemory();
    Py_BEGIN_ALLOW_THREADS
    for (Index row = 0; row < height; row++) {
        Index top = fmin(row * per_row, rows - 2);
        for (Index k = 0; k < cols; k++) {
            double upper = AT(lattice, 0, top, k);
            line[k] = upper + (AT(lattice, 0, top + 1, k) - upper) * (row * per_row - top);
        }
        for (Index col = 0; col < width; col++) {
            Index left = col * per_col;
            left = left < cols - 2 ? left : cols - 2;
            double added = line[left] + (line[left + 1] - line[left]) * (col * per_col - left);
            float *both = ITEM(float, out, 0, row + 1, col + 1);
            both[0] = field.data[row * width + col] + added;
            both[1] = detail.data[row * width + col];
        }
    }
    Py_END_ALLOW_THREADS
    free(line);
    Py_RETURN_NONE;
}

/* `out` is the sum of lines[-reach..reach], each weighed by its distance from the middle one. */
WIDE static void weigh(float *const *lines, const float *weights, Index reach, Index length,
                       float *out) {
    for (Index at = 0; at < length; at += BLOCK) {
        const Lanes *middle = (const Lanes *)(lines[0] + at);
        Lanes sums[BLOCK / 8];
        for (int n = 0; n < BLOCK / 8; n++) sums[n] = weights[0] * middle[n];
        for (Index k = 1; k <= reach; k++) {
            const Lanes *before = (const Lanes *)(lines[-k] + at);
            const Lanes *after = (const Lanes *)(lines[k] + at);
            for (int n = 0; n < BLOCK / 8; n++) sums[n] += weights[k] * (before[n] + after[n]);
        }
        for (int n = 0; n < BLOCK / 8; n++) ((Lanes *)(out + at))[n] = sums[n];
    }
}

/* A line holds a row's known values and then its mask, each with zeros for `reach` either side.
   Lines are weighed along, and kept in a ring until all within reach of a row can be summed. */
WIDE static void blur_rows(Raster values, const float *weights, Index reach, Index half,
                           float *memory, float **pointers, float *out) {
    Index width = values.width, taps = 2 * reach + 1, length = 2 * half;
    float *ring = memory, *line = ring + taps * length + reach, *sums = line + length + reach;
    float **along = pointers + reach, **down = along + taps;
    for (Index k = -reach; k <= reach; k++) along[k] = line + k;
    for (Index row = 0; row < values.height + reach; row++) {
        float *newest = ring + row % taps * length;
        if (row < values.height) {
            const float *given = values.data + row * width;
            for (Index n = 0; n < width; n++) {
                int is_known = given[n] - given[n] == 0;
                line[n] = is_known ? given[n] : 0, line[half + n] = is_known;
            }
            weigh(along, weights, reach, length, newest);
        } else
            memset(newest, 0, length * sizeof(float));
        if (row < reach) continue;
        for (Index k = -reach; k <= reach; k++)
            down[k] = ring + (row - reach + k + taps) % taps * length;
        weigh(down, weights, reach, length, sums);
        float *mean = out + (row - reach) * width, *weight = sums + half;
        for (Index n = 0; n < width; n++)
            weight[n] = weight[n] > LEAST_WEIGHT ? weight[n] : LEAST_WEIGHT;
        for (Index n = 0; n < width; n++) mean[n] = sums[n] / weight[n];
    }
}

/* A weighted mean of the finite values, or 0 where none is near. `weights` is (1, reach + 1),
   from the middle outward. `out` may be `values`. */
static PyObject *blur(PyObject *self, PyObject *args) {
    Raster values, weights, out;
    if (!PyArg_ParseTuple(args, "O&O&O&", floats, &values, floats, &weights, floats, &out))
        return NULL;
    if (out.height != values.height || out.width != values.width || weights.height != 1 ||
        weights.width < 1)
        return misfit();
    Index reach = weights.width - 1, taps = 2 * reach + 1;
    Index half = (values.width + reach + BLOCK - 1) / BLOCK * BLOCK;
    float *memory = calloc((taps + 2) * 2 * half + taps, sizeof(float));
    float **pointers = malloc(2 * taps * sizeof(float *));
    int has_room = memory && pointers;
    if (has_room) {
        Py_BEGIN_ALLOW_THREADS /* a node must go on listening */
        blur_rows(values, weights.data, reach, half, memory, pointers, out.data);
        Py_END_ALLOW_THREADS
    }
    free(memory), free(pointers);
    if (!has_room) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

/* The square of the gradient, by differences as in `numpy.gradient`. */
static PyObject *squared_slope(PyObject *self, PyObject *args) {
    Raster values, out;
    if (!PyArg_ParseTuple(args, "O&O&", floats, &values, floats, &out)) return NULL;
    Index height = values.height, width = values.width, last = width - 1;
    if (height < 2 || width < 2 || out.height != height || out.width != width) return misfit();
    Py_BEGIN_ALLOW_THREADS
    for (Index row = 0; row < height; row++) {
        const float *here = values.data + row * width;
        const float *above = here - (row > 0) * width, *below = here + (row < height - 1) * width;
        float share = row > 0 && row < height - 1 ? 0.5f : 1, *found = out.data + row * width;
        found[0] = here[1] - here[0], found[last] = here[last] - here[last - 1];
        for (Index n = 1; n < last; n++) found[n] = 0.5f * (here[n + 1] - here[n - 1]);
        for (Index n = 0; n < width; n++) {
            float down = share * (below[n] - above[n]);
            found[n] = found[n] * found[n] + down * down;
        }
    }
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

MODULE(rasters, METHOD(bilinear), METHOD(nearest), METHOD(compose), METHOD(blur),
       METHOD(squared_slope))
