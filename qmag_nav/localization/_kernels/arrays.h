/* NumPy arrays as strided views, through the buffer protocol. A length of 1 broadcasts. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <string.h>

typedef Py_ssize_t Index;

typedef struct {
    char *data;
    Index shape[3], step[3]; /* fewer axes are padded in front */
} View;

#define ITEM(type, view, i, j, k) \
    ((type *)((view).data + (i) * (view).step[0] + (j) * (view).step[1] + (k) * (view).step[2]))
#define AT(view, i, j, k) (*ITEM(double, view, i, j, k))

/* The caller's arguments keep the memory alive. `codes` lists the formats that will do. */
static int view_of(PyObject *array, View *view, const char *codes) {
    Py_buffer buffer;
    if (PyObject_GetBuffer(array, &buffer, PyBUF_RECORDS_RO)) return 0;
    int fits = buffer.ndim <= 3 && buffer.itemsize == 8 && strstr(codes, buffer.format);
    view->data = buffer.buf;
    for (int axis = 0; axis < 3 && fits; axis++) {
        int own = axis - 3 + buffer.ndim;
        view->shape[axis] = own < 0 ? 1 : buffer.shape[own];
        view->step[axis] = view->shape[axis] == 1 ? 0 : buffer.strides[own];
    }
    PyBuffer_Release(&buffer);
    if (!fits) PyErr_Format(PyExc_TypeError, "expected up to 3 axes of type '%s'", codes);
    return fits;
}

static inline int doubles(PyObject *array, void *view) { return view_of(array, view, "d"); }

static inline int spans(const View *view, int axis, Index length) {
    return view->shape[axis] == length || view->shape[axis] == 1;
}

static inline PyObject *misfit(void) {
    PyErr_SetString(PyExc_ValueError, "the arrays' shapes do not fit");
    return NULL;
}

#define MODULE(name, ...) \
    static PyMethodDef methods[] = {__VA_ARGS__, {NULL}}; \
    static PyModuleDef module = {PyModuleDef_HEAD_INIT, #name, NULL, 0, methods}; \
    PyMODINIT_FUNC PyInit_##name(void) { return PyModuleDef_Init(&module); }
#define METHOD(name) {#name, name, METH_VARARGS, NULL}
