/* Newton's plain steps on one rank, as newton.py takes them. It follows band.c. Whatever is out of
   the ordinary is left to newton.py, which then starts from the incoming u. */
typedef int64_t word;
typedef struct { void (*function)(); word a[15]; } Call;
typedef struct { double* values; word size; } Block;

/* The fields are in the order in which compiled.py lists them. */
typedef struct {
  word size, blocks, residual_calls, jacobian_calls, constrained, entries, zeroed, ones, fields;
  const Block* block;
  const Call *residual_call, *jacobian_call, *factorise, *solve;
  const word *constrained_at, *zeroed_at, *ones_at, *status;
  const int32_t *starts, *columns, *labels;
  const double *data, *step;
  double *values, *start, *x, *taken, *residual, *gap, *norms;
} Newton;
typedef struct {
  double max_it, min_it, residual_atol, residual_rtol, rtol_is_per_step, step_atol, step_rtol,
      step_stol, divergence, full_step_below, longest_step;
  double is_loose, accuracy, most_steps, rounding, stalled, fast, luck;
} Request;
typedef struct { double count, steps, residuals, jacobians, solves, start_size, size, lifted; } Outcome;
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
    ROLLED (word k = 0; k < p->constrained; ++k) p->residual[p->constrained_at[k]] = 0;
    out->lifted = norm(p->residual, p->size);
  }
  ROLLED (word k = 0; k < p->constrained; ++k)
    p->residual[p->constrained_at[k]] = -p->gap[p->constrained_at[k]];
  return norm(p->residual, p->size);
}

static int factorise(const Newton* p, Outcome* out, int has_jacobian) {
  if (!has_jacobian) assemble_jacobian(p, out);
  ROLLED (word k = 0; k < p->zeroed; ++k) p->values[p->zeroed_at[k]] = 0;
  ROLLED (word k = 0; k < p->ones; ++k) p->values[p->ones_at[k]] = 1;
  run(p->factorise, 1);
  return !*p->status;
}

static void solve(const Newton* p, Outcome* out) {
  run(p->solve, 1);
  ++out->solves;
}

static double advance(const Newton* p, Outcome* out) {
  int has_jacobian;
  memcpy(p->taken, p->step, sizeof(double) * p->size);
  ROLLED (word i = 0; i < p->size; ++i) p->x[i] += p->step[i];
  ROLLED (word k = 0; k < p->constrained; ++k) p->x[p->constrained_at[k]] = p->data[k];
  return p->norms[(word)++out->steps] = evaluate(p, out, &has_jacobian);
}

static int iterate(const Newton* p, const Request* r, Outcome* out) {
  int has_jacobian;
  const double first = p->norms[0] = evaluate(p, out, &has_jacobian);
  if (r->min_it == 0 && first < r->residual_atol) return BY_RESIDUAL;
  if (!(first > 0 && first < INFINITY)) return UNUSUAL;
  double first_step = 0;
  ROLLED (word n = 1; n <= r->max_it; ++n, has_jacobian = 0) {
    if (!factorise(p, out, has_jacobian)) return UNUSUAL;
    solve(p, out);
    const double step = norm(p->step, p->size), now = advance(p, out);
    out->size = norm(p->x, p->size);
    if (!(now < INFINITY && step < r->longest_step)) return UNUSUAL;
    /* A line search that finds no decrease along a step within `stol` ends the solve. */
    if (r->full_step_below < INFINITY && !(now < r->full_step_below * p->norms[n - 1]))
      return step < r->step_stol * out->size ? BY_INCREMENT : UNUSUAL;
    out->count = n;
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

/* As polish.py. Gives 0 where that would go back to the iterate before. */
static int polish(const Newton* p, const Request* r, Outcome* out) {
  double now = p->norms[(word)out->steps];
  const double bound = r->luck * now, first = out->lifted < 0 ? p->norms[0] : out->lifted;
  const double tolerance = fmax(r->residual_atol, r->residual_rtol * p->norms[0]);
  if (r->is_loose && (!r->residual_rtol || now <= tolerance)) return 1;
  while ((p->fields > 1 || now > r->accuracy * first) && out->steps < r->most_steps) {
    solve(p, out);
    double sums[p->fields][4];
    memset(sums, 0, sizeof sums);
    ROLLED (word i = 0; i < p->size; ++i) {
      const double each[4] = {p->step[i], p->taken[i], p->x[i] - p->start[i], p->x[i]};
      for (int k = 0; k < 4; ++k) sums[p->labels[i]][k] += each[k] * each[k];
    }
    int is_open = 0, is_slow = 0;
    ROLLED (word f = 0; f < p->fields; ++f) {
      const double left = sqrt(sums[f][0]), before = sqrt(sums[f][1]);
      const double allowed = fmax(r->accuracy * sqrt(sums[f][2]), r->rounding * sqrt(sums[f][3]));
      if (left > allowed && left < r->stalled * before) is_open = 1, is_slow |= left > r->fast * before;
    }
    if (!is_open) break;
    if (is_slow) {
      if (!factorise(p, out, 0)) return 0;
      solve(p, out);
    }
    if (!((now = advance(p, out)) <= bound)) return 0;
  }
  return 1;
}

int follow_newton(const Newton* p, const Request* r, Outcome* out) {
  memcpy(p->x, p->start, sizeof(double) * p->size);
  ROLLED (word k = 0; k < p->constrained; ++k) p->start[p->constrained_at[k]] = p->data[k];
  *out = (Outcome){.start_size = norm(p->start, p->size), .lifted = -1};
  const int reason = iterate(p, r, out);
  return reason && out->count && !polish(p, r, out) ? UNUSUAL : reason;
}
