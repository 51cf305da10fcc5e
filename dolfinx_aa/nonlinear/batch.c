/* Newton's plain steps on one rank, as strategies/newton.py takes them. It follows band.c.
   batch.py fills the structs below by the names of their fields. */
typedef int64_t word;
typedef struct { void (*function)(); word a[15]; } Call;
typedef struct { double* values; word size; } Block;

typedef struct {
  word size, fields, blocks, residual_calls, jacobian_calls, constrained, entries, zeroed, ones;
  const Block* block;
  const Call *residual_call, *jacobian_call, *factorise, *solve;
  const word *constrained_at, *zeroed_at, *ones_at, *status;
  const int32_t *starts, *columns, *labels;
  const double *data, *step;
  double *values, *start, *start_residual, *x, *taken, *residual, *gap, *norms, *field_norms;
} Problem;
typedef struct {
  word max_it, min_it, rtol_is_per_step;
  double residual_atol, residual_rtol, step_atol, step_rtol, step_stol, divergence;
  double full_step_below, longest_step;
} Request;
typedef struct {
  word count, steps, jacobians, misses_data;
  double step, first_step, size;
} Outcome;
enum { UNUSUAL, BY_RESIDUAL, BY_INCREMENT };

static void run(const Call* call, word count) {
  typedef void (*Any)(word, word, word, word, word, word, word, word, word, word, word, word, word,
                      word, word);
  ROLLED (; count--; ++call) {
    const word* a = call->a;
    ((Any)call->function)(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11],
                          a[12], a[13], a[14]);
  }
}

__attribute__((noinline)) static double norm(const double* v, word size) {
  vd sum = {0};
  ROLLED (word i = 0; i < size; i += LANES) sum += load(v, i, size) * load(v, i, size);
  return sqrt(total(sum));
}

static void assemble_jacobian(const Problem* p, Outcome* out) {
  memset(p->values, 0, sizeof(double) * p->entries);
  run(p->jacobian_call, p->jacobian_calls);
  ++out->jacobians;
}

/* F(x), with zeros in the Dirichlet rows. */
static void evaluate(const Problem* p) {
  const double* x = p->x;
  ROLLED (word b = 0; b < p->blocks; x += p->block[b++].size)
    memcpy(p->block[b].values, x, sizeof(double) * p->block[b].size);
  memset(p->residual, 0, sizeof(double) * p->size);
  run(p->residual_call, p->residual_calls);
  ROLLED (word k = 0; k < p->constrained; ++k) p->residual[p->constrained_at[k]] = 0;
}

/* ‖F‖ at the incoming u. Where that misses the data F is lifted, which assembles the Jacobian. */
static double begin(const Problem* p, Outcome* out) {
  memcpy(p->x, p->start, sizeof(double) * p->size);
  evaluate(p);
  ROLLED (word k = 0; k < p->constrained; ++k) {
    const word i = p->constrained_at[k];
    p->start[i] = p->data[k];
    p->gap[i] = p->data[k] - p->x[i];
    out->misses_data |= p->gap[i] != 0;
  }
  if (out->misses_data) {
    assemble_jacobian(p, out);
    ROLLED (word i = 0; i < p->size; ++i)
      ROLLED (word e = p->starts[i]; e < p->starts[i + 1]; ++e)
        p->residual[i] += p->values[e] * p->gap[p->columns[e]];
    ROLLED (word k = 0; k < p->constrained; ++k) p->residual[p->constrained_at[k]] = 0;
    memcpy(p->start_residual, p->residual, sizeof(double) * p->size);
    ROLLED (word k = 0; k < p->constrained; ++k)
      p->residual[p->constrained_at[k]] = -p->gap[p->constrained_at[k]];
  }
  return norm(p->residual, p->size);
}

/* One step. Gives 0 if the Jacobian is singular. */
static int advance(const Problem* p, Outcome* out) {
  if (out->steps || !out->misses_data) assemble_jacobian(p, out);
  ROLLED (word k = 0; k < p->zeroed; ++k) p->values[p->zeroed_at[k]] = 0;
  ROLLED (word k = 0; k < p->ones; ++k) p->values[p->ones_at[k]] = 1;
  run(p->factorise, 1);
  if (*p->status) return 0;
  run(p->solve, 1);
  memcpy(p->taken, p->step, sizeof(double) * p->size);
  ROLLED (word i = 0; i < p->size; ++i) p->x[i] += p->step[i];
  ROLLED (word k = 0; k < p->constrained; ++k) p->x[p->constrained_at[k]] = p->data[k];
  evaluate(p);
  p->norms[++out->steps] = norm(p->residual, p->size);
  out->step = norm(p->taken, p->size);
  out->size = norm(p->x, p->size);
  if (out->first_step == 0) out->first_step = out->step;
  return 1;
}

/* Steps until the test of checks/tolerances.py passes. */
int follow_newton(const Problem* p, const Request* r, Outcome* out) {
  *out = (Outcome){0};
  const double first = p->norms[0] = begin(p, out);
  if (r->min_it == 0 && first < r->residual_atol) return BY_RESIDUAL;
  if (!(first > 0 && first < INFINITY)) return UNUSUAL;
  ROLLED (word n = 1; n <= r->max_it && advance(p, out); ++n) {
    const double now = p->norms[n];
    if (!(now < INFINITY && out->step < r->longest_step)) break;
    /* A line search that finds no decrease along a step within `stol` ends the solve. */
    if (r->full_step_below < INFINITY && !(now < r->full_step_below * p->norms[n - 1]))
      return out->step < r->step_stol * out->size ? BY_INCREMENT : UNUSUAL;
    out->count = n;
    if (n < r->min_it) continue;
    const double reference = r->rtol_is_per_step ? out->first_step : first;
    if (now < fmax(r->residual_atol, r->residual_rtol * reference)) return BY_RESIDUAL;
    const double relative = fmax(r->step_rtol * out->first_step, r->step_stol * out->size);
    if (out->step < fmax(r->step_atol, relative)) return BY_INCREMENT;
    if (now > r->divergence * first) break;
  }
  return UNUSUAL;
}

/* For each field, the norms of the next step, the last step, its change and its value. */
void measure_fields(const Problem* p) {
  run(p->solve, 1);
  memset(p->field_norms, 0, sizeof(double) * 4 * p->fields);
  ROLLED (word i = 0; i < p->size; ++i) {
    const double each[4] = {p->step[i], p->taken[i], p->x[i] - p->start[i], p->x[i]};
    for (int k = 0; k < 4; ++k) p->field_norms[4 * p->labels[i] + k] += each[k] * each[k];
  }
  ROLLED (word k = 0; k < 4 * p->fields; ++k) p->field_norms[k] = sqrt(p->field_norms[k]);
}
