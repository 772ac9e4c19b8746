{# A Jinja template, filled in by python.py. It follows driver.c, and @ is the prefix of names. #}
/* The further entry points of an exported Python module. */
const void *const *@tables(void) { return @constants; }
{% if shares %}

/* Say where each varied number lies in its range, from -1 to 1. */
void @set_shares(struct {{ name }} *run, const float *shares) {
  memcpy(run->shares, shares, sizeof run->shares);
  @prepare(run);
}
{% endif %}
{% for function in functions_of_a_state %}

void @{{ function }}(struct {{ name }} *run, const @real *u, double *result) {
  @traced_{{ function }}({{ "run->layout->n" if mesh else "run->n" }}, run->work, run->constants, u{{ ", ^ARRAYS(run->layout)" if mesh }}, result);
}
{% endfor %}
