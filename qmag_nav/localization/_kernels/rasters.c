/* Bilinear look-up in a complex64 raster with a frame of NaN, for terrain.py. */

#include "arrays.h"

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

MODULE(rasters, METHOD(bilinear))
