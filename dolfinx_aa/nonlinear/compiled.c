/* Newton's plain steps on one rank, as newton.py takes them. It follows band.c. Whatever is out of
   the ordinary is left to newton.py, which then starts from the incoming u. */
typedef int64_t word;
typedef struct { void (*function)(); word a[15]; } Call;
typedef struct { double* values; word size; } Block;

/* The fields are in the order in which compiled.py lists them. */
typedef struct {
  word size, blocks, residual_calls, jacobian_calls, constrained, entries, zeroed, ones;
  const Block* block;
  const Call *residual_call, *jacobian_call, *factorise, *solve;
  const word *constrained_at, *zeroed_at, *ones_at, *status;
  const int32_t *starts, *columns;
  const double *data, *step;
  double *values, *x, *residual, *gap, *norms;
} Newton;
typedef struct {
  double max_it, min_it, residual_atol, residual_rtol, rtol_is_per_step, step_atol, step_rtol,
      step_stol, divergence, full_step_below, longest_step;
} Request;
typedef struct { double steps, residuals, jacobians, start_size, size; } Outcome;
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

static void assemble_jacobian(const Newton* p, Outcome* out) {
  memset(p->values, 0, sizeof(double) * p->entries);
  run(p->jacobian_call, p->jacobian_calls);
  ++out->jacobians;
}

/* ‖F(x)‖. If x misses the Dirichlet data F is lifted, which leaves the Jacobian assembled. */
static double evaluate(const Newton* p, Outcome* out, int* has_jacobian) {
  const double* x = p->x;
  ROLLED (word b = 0; b < p->blocks; x += p->block[b++].size)
    memcpy(p->block[b].values, x, sizeof(double) * p->block[b].size);
  memset(p->residual, 0, sizeof(double) * p->size);
  run(p->residual_call, p->residual_calls);
  ++out->residuals;
  *has_jacobian = 0;
  ROLLED (word k = 0; k < p->constrained; ++k)
    *has_jacobian |= (p->gap[p->constrained_at[k]] = p->data[k] - p->x[p->constrained_at[k]]) != 0;
  if (*has_jacobian) {
    assemble_jacobian(p, out);
    ROLLED (word i = 0; i < p->size; ++i)
      ROLLED (word e = p->starts[i]; e < p->starts[i + 1]; ++e)
        p->residual[i] += p->values[e] * p->gap[p->columns[e]];
  }
  ROLLED (word k = 0; k < p->constrained; ++k)
    p->residual[p->constrained_at[k]] = -p->gap[p->constrained_at[k]];
  return norm(p->residual, p->size);
}

int follow_newton(const Newton* p, const Request* r, Outcome* out) {
  int has_jacobian;
  *out = (Outcome){0, 0, 0, norm(p->x, p->size), 0};
  const double first = p->norms[0] = evaluate(p, out, &has_jacobian);
  if (r->min_it == 0 && first < r->residual_atol) return BY_RESIDUAL;
  if (!(first > 0 && first < INFINITY)) return UNUSUAL;
  double first_step = 0;
  ROLLED (word n = 1; n <= r->max_it; ++n) {
    if (!has_jacobian) assemble_jacobian(p, out);
    ROLLED (word k = 0; k < p->zeroed; ++k) p->values[p->zeroed_at[k]] = 0;
    ROLLED (word k = 0; k < p->ones; ++k) p->values[p->ones_at[k]] = 1;
    run(p->factorise, 1);
    if (*p->status) return UNUSUAL;
    run(p->solve, 1);
    ROLLED (word i = 0; i < p->size; ++i) p->x[i] += p->step[i];
    ROLLED (word k = 0; k < p->constrained; ++k) p->x[p->constrained_at[k]] = p->data[k];
    const double step = norm(p->step, p->size), now = p->norms[n] = evaluate(p, out, &has_jacobian);
    out->size = norm(p->x, p->size);
    if (!(now < INFINITY && step < r->longest_step)) return UNUSUAL;
    /* A line search that finds no decrease along a step within `stol` ends the solve. */
    if (r->full_step_below < INFINITY && !(now < r->full_step_below * p->norms[n - 1]))
      return step < r->step_stol * out->size ? (p->norms[n - 1] = now, BY_INCREMENT) : UNUSUAL;
    out->steps = n;
    if (first_step == 0) first_step = step;
    if (n < r->min_it) continue;
    if (now < fmax(r->residual_atol, r->residual_rtol * (r->rtol_is_per_step ? first_step : first)))
      return BY_RESIDUAL;
    if (step < fmax(r->step_atol, fmax(r->step_rtol * first_step, r->step_stol * out->size)))
      return BY_INCREMENT;
    if (now > r->divergence * first) break;
  }
  return UNUSUAL;
}
