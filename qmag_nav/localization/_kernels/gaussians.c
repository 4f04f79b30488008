/* Kalman steps on a table of Gaussians, for mixture.py. A row ends in a mean and a covariance. */

#include "arrays.h"

enum { MOST_STATES = 160, MOST_PARTS = 64, MOST_SCALES = 16 };

typedef struct {
    double *data;
    Index count, width, states;
} Table;

/* A sparse matrix for each Gaussian, as dense parts: (first row, first column, values). */
typedef struct {
    Index count, row[MOST_PARTS], col[MOST_PARTS];
    View values[MOST_PARTS];
} Parts;

#define MEAN(t, n) ((t).data + ((n) + 1) * (t).width - (t).states * ((t).states + 1))
#define EACH_VALUE(parts, n, ...) \
    for (Index p = 0; p < (parts).count; p++) \
        for (Index r = 0; r < (parts).values[p].shape[1]; r++) \
            for (Index c = 0; c < (parts).values[p].shape[2]; c++) { \
                Index i = (parts).row[p] + r, j = (parts).col[p] + c; \
                double value = AT((parts).values[p], n, r, c); \
                if (value != 0) { __VA_ARGS__; } \
            }

static int table_of(View *view, Index states, Table *table) {
    *table = (Table){(double *)view->data, view->shape[1], view->shape[2], states};
    return states > 0 && states <= MOST_STATES && states * (states + 1) <= table->width &&
           view->step[2] == 8 && (table->count < 2 || view->step[1] == 8 * table->width);
}

static int parts_of(PyObject *list, Table *table, Parts *parts) {
    if ((parts->count = PyList_Size(list)) > MOST_PARTS) return 0;
    for (Index p = 0; p < parts->count; p++) {
        Index *row = parts->row + p, *col = parts->col + p;
        View *values = parts->values + p;
        if (!PyArg_ParseTuple(PyList_GetItem(list, p), "nnO&", row, col, doubles, values) ||
            !spans(values, 0, table->count) || *row + values->shape[1] > table->states ||
            *col + values->shape[2] > table->states)
            return 0;
    }
    return parts->count >= 0;
}

static inline void add(Index count, double *restrict to, double factor, const double *restrict x) {
    for (Index k = 0; k < count; k++) to[k] += factor * x[k];
}

/* x = F x and P = F (P + before) Fᵀ + after, where F is the identity but for `changes`. */
static PyObject *predict(PyObject *self, PyObject *args) {
    View view;
    Table table;
    Index S;
    PyObject *lists[3];
    Parts before, changes, after;
    if (!PyArg_ParseTuple(args, "O&nOOO", doubles, &view, &S, lists, lists + 1, lists + 2))
        return NULL;
    if (!table_of(&view, S, &table) || !parts_of(lists[0], &table, &before) ||
        !parts_of(lists[1], &table, &changes) || !parts_of(lists[2], &table, &after))
        return misfit();
    double old[S * (S + 1)];
    for (Index n = 0; n < table.count; n++) {
        double *x = MEAN(table, n), *P = x + S;
        EACH_VALUE(before, n, P[i * S + j] += value)
        memcpy(old, x, sizeof old);
        EACH_VALUE(changes, n, x[i] += value * old[j]; add(S, P + i * S, value, old + S + j * S))
        for (Index i = 0; i < S; i++)
            for (Index j = 0; j < S; j++) old[j * S + i] = P[i * S + j];
        memcpy(P, old, 8 * S * S);
        EACH_VALUE(changes, n, add(S, P + i * S, value, old + j * S))
        EACH_VALUE(after, n, P[i * S + j] += value)
    }
    Py_RETURN_NONE;
}

/* A scalar update for each scale of the noise (Q, scaled_R), joined by their moments.
   Each state forgoes the share `held` of its correction (Brink's partial update, 2017).
   `out` takes the log density, and the innovation's fixed and scaled variance. */
static PyObject *update(PyObject *self, PyObject *args) {
    View view, y, R, scaled_R, scales, chances, held, out;
    Table table;
    Index S;
    PyObject *lists[2];
    Parts H, Q;
    if (!PyArg_ParseTuple(args, "O&nO&OO&OO&O&O&O&O&", doubles, &view, &S, doubles, &y, lists,
                          doubles, &R, lists + 1, doubles, &scaled_R, doubles, &scales, doubles,
                          &chances, doubles, &held, doubles, &out))
        return NULL;
    Index N = view.shape[1], K = scales.shape[2];
    if (!table_of(&view, S, &table) || !parts_of(lists[0], &table, &H) ||
        !parts_of(lists[1], &table, &Q) || !spans(&y, 2, N) || !spans(&R, 2, N) ||
        !spans(&scaled_R, 2, N) || K > MOST_SCALES || chances.shape[1] != N ||
        chances.shape[2] != K || held.shape[2] != S || out.shape[1] != 3 || out.shape[2] != N)
        return misfit();
    double h[S], g[S], fixed[S], scaled[S], inverse[MOST_SCALES], chance[MOST_SCALES];
    for (Index k = 0; k < S; k++) g[k] = AT(held, 0, 0, k);
    for (Index n = 0; n < N; n++) {
        double *x = MEAN(table, n), *P = x + S, miss = AT(y, 0, 0, n), mean_scale = 0;
        double fixed_var = AT(R, 0, 0, n), scaled_var = AT(scaled_R, 0, 0, n), density = NAN;
        if (isfinite(miss)) {
            for (Index k = 0; k < S; k++) h[k] = fixed[k] = scaled[k] = 0;
            EACH_VALUE(H, n, (void)i; h[j] += value; add(S, fixed, value, P + j * S))
            EACH_VALUE(Q, n, scaled[i] += value * h[j])
            for (Index k = 0; k < S; k++) fixed_var += h[k] * fixed[k], scaled_var += h[k] * scaled[k];
            double least = INFINITY, total = 0, pull[2] = {0}, gain[3] = {0}, spread[3] = {0};
            for (Index k = 0; k < K; k++) {
                inverse[k] = 1 / (fixed_var + scaled_var * AT(scales, 0, 0, k));
                least = fmin(least, miss * miss * inverse[k]);
            }
            for (Index k = 0; k < K; k++) {
                double odds = exp(0.5 * fmax(least - miss * miss * inverse[k], -100));
                total += chance[k] = AT(chances, 0, n, k) * sqrt(inverse[k]) * odds;
            }
            density = log(total) - 0.5 * least - 0.5 * log(2 * M_PI);
            for (Index k = 0; k < K; k++) {
                double s = AT(scales, 0, 0, k), w = (AT(chances, 0, n, k) = chance[k] / total);
                double p = inverse[k] * miss, powers[3] = {w, w * s, w * s * s};
                add(2, pull, p, powers), add(3, gain, inverse[k], powers), add(3, spread, p * p, powers);
            }
            for (int k = 0; k < 3; k++) spread[k] -= pull[k / 2] * pull[(k + 1) / 2];
            for (Index i = 0; i < S; i++) {
                if (fixed[i] == 0 && scaled[i] == 0) continue;
                double f = fixed[i], s = scaled[i], taken = 1 - g[i];
                double a = gain[0] * f + gain[1] * s, c = taken * (spread[0] * f + spread[1] * s);
                double b = gain[1] * f + gain[2] * s, d = taken * (spread[1] * f + spread[2] * s);
                double held_a = g[i] * a - c, held_b = g[i] * b - d;
                x[i] += taken * (pull[0] * f + pull[1] * s);
                for (Index j = 0; j < S; j++) /* the spread by (1 - g)(1 - g)ᵀ, the gain by 1 - g gᵀ */
                    P[i * S + j] += (c - a + g[j] * held_a) * fixed[j] + (d - b + g[j] * held_b) * scaled[j];
            }
        }
        for (Index k = 0; k < K; k++) mean_scale += AT(chances, 0, n, k) * AT(scales, 0, 0, k);
        EACH_VALUE(Q, n, P[i * S + j] += mean_scale * value)
        AT(out, 0, 0, n) = density, AT(out, 0, 1, n) = fixed_var, AT(out, 0, 2, n) = scaled_var;
    }
    Py_RETURN_NONE;
}

static int integers(PyObject *array, void *view) { return view_of(array, view, "lq"); }

/* Row g of `out` is the mean of the rows `members` of group g by their shares, moments kept.
   The members come in the order of their groups. */
static PyObject *merge(PyObject *self, PyObject *args) {
    View view, members, groups, shares, out_view;
    Table table, out;
    Index S;
    if (!PyArg_ParseTuple(args, "O&nO&O&O&O&", doubles, &view, &S, integers, &members, integers,
                          &groups, doubles, &shares, doubles, &out_view))
        return NULL;
    Index M = members.shape[2];
    if (!table_of(&view, S, &table) || !table_of(&out_view, S, &out) || out.width != table.width ||
        groups.shape[2] != M || shares.shape[2] != M)
        return misfit();
    double apart[S];
    for (Index first = 0, end; first < M; first = end) {
        Index g = *ITEM(int64_t, groups, 0, 0, first);
        double *row = out.data + g * out.width, *mean = MEAN(out, g);
        memset(row, 0, 8 * out.width);
        for (end = first; end < M && *ITEM(int64_t, groups, 0, 0, end) == g; end++) {
            Index n = *ITEM(int64_t, members, 0, 0, end);
            add(out.width, row, AT(shares, 0, 0, end), table.data + n * table.width);
        }
        for (Index m = first; m < end && end > first + 1; m++) {
            double *x = MEAN(table, *ITEM(int64_t, members, 0, 0, m)), share = AT(shares, 0, 0, m);
            for (Index i = 0; i < S; i++) apart[i] = x[i] - mean[i];
            for (Index i = 0; i < S; i++)
                if (apart[i] != 0) add(S, mean + S + i * S, share * apart[i], apart);
        }
    }
    Py_RETURN_NONE;
}

/* Each row of the table: x += offset a and P -= a aᵀ. */
static PyObject *narrow(PyObject *self, PyObject *args) {
    View view, axes, offsets;
    Table table;
    Index S;
    if (!PyArg_ParseTuple(args, "O&nO&O&", doubles, &view, &S, doubles, &axes, doubles, &offsets))
        return NULL;
    if (!table_of(&view, S, &table) || axes.shape[1] != table.count || axes.shape[2] != S ||
        !spans(&offsets, 2, table.count))
        return misfit();
    double a[S];
    for (Index n = 0; n < table.count; n++) {
        double *x = MEAN(table, n);
        for (Index i = 0; i < S; i++) a[i] = AT(axes, 0, n, i);
        add(S, x, AT(offsets, 0, 0, n), a);
        for (Index i = 0; i < S; i++)
            if (a[i] != 0) add(S, x + S + i * S, -a[i], a);
    }
    Py_RETURN_NONE;
}

MODULE(gaussians, METHOD(predict), METHOD(update), METHOD(merge), METHOD(narrow))
