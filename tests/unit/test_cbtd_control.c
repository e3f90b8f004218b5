/* What stands behind the control socket: requests, the order of rows, and the escaping of text. */
#include <stdlib.h>

#include "cbtd/control.h"
#include "cbtd/control_protocol.h"
#include "cbtd/report.h"
#include "linux/text.h"
#include "support.h"

static struct request request;

static enum request_status judge(const char *bytes, size_t size)
{
    uint8_t *copy = exact_copy((const uint8_t *)bytes, size);
    enum request_status status = request_parse((const char *)copy, size, &request);

    free(copy);
    return status;
}

#define JUDGE(literal) judge(literal, sizeof(literal) - 1)

static void a_request_is_one_exact_line(void **state)
{
    (void)state;
    assert_int_equal(JUDGE("show groups\n"), REQUEST_SHOW);
    assert_ptr_equal(request.type, &groups_report);
    assert_int_equal(JUDGE("show cores\nshow groups\n"), REQUEST_SHOW);
    assert_ptr_equal(request.type, &cores_report);
    assert_int_equal(JUDGE("show groups"), REQUEST_INCOMPLETE);
    assert_int_equal(JUDGE("\n"), REQUEST_UNKNOWN);
    assert_int_equal(JUDGE("show\n"), REQUEST_UNKNOWN);
    assert_int_equal(JUDGE("show gr\n"), REQUEST_UNKNOWN);
    assert_int_equal(JUDGE("show groups\0x\n"), REQUEST_UNKNOWN);
    assert_int_equal(JUDGE("monitor\n"), REQUEST_MONITOR);
    assert_int_equal(JUDGE("why 239.1.1.1 fifteen-letters\n"), REQUEST_SHOW);
    assert_string_equal(request.question.interface, "fifteen-letters");
    assert_int_equal(JUDGE("why ff0e::1 2001:db8:1111:2222:3333::1\n"), REQUEST_SHOW);
    assert_string_equal(request.question.interface, "2001:db8:1111:2222:3333::1");
    assert_int_equal(JUDGE("why 239.1.1.1\n"), REQUEST_SHOW);
    assert_string_equal(request.question.interface, "");
    assert_int_equal(JUDGE("why 239.1.1.1 sixteen--letters\n"), REQUEST_UNKNOWN);
    assert_int_equal(JUDGE("why 239.1.1.1 \n"), REQUEST_UNKNOWN);
    assert_int_equal(JUDGE("why 10.1.1.1\n"), REQUEST_UNKNOWN);
    assert_int_equal(JUDGE("why \n"), REQUEST_UNKNOWN);
}

static void a_request_is_bounded(void **state)
{
    char bytes[CONTROL_MAX_REQUEST + 1];

    (void)state;
    memset(bytes, 'x', sizeof(bytes));
    bytes[CONTROL_MAX_REQUEST] = '\n';
    assert_int_equal(judge(bytes, CONTROL_MAX_REQUEST - 1), REQUEST_INCOMPLETE);
    assert_int_equal(judge(bytes, CONTROL_MAX_REQUEST), REQUEST_TOO_LONG);
    assert_int_equal(judge(bytes, CONTROL_MAX_REQUEST + 1), REQUEST_TOO_LONG);
    assert_int_equal(judge(bytes + 1, CONTROL_MAX_REQUEST), REQUEST_UNKNOWN);
}

static void keys_come_out_in_order(void **state)
{
    static const size_t counts[] = {0, 1, 2, 3, 1024, 1025, 5000};
    static struct addr sorted[5000];
    unsigned seed = chosen_seed();

    (void)state;
    for (size_t c = 0; c < COUNT_OF(counts); c++) {
        struct key_queue queue;
        struct addr key;

        assert_true(key_queue_init(&queue, counts[c], sizeof(key), compare_addrs));
        for (; queue.count < counts[c]; queue.count++)
            sorted[queue.count] = addr_ipv4((uint32_t)rand_r(&seed) % 4000);
        memcpy(queue.keys, sorted, counts[c] * sizeof(key));
        qsort(sorted, counts[c], sizeof(key), compare_addrs);
        while (!key_queue_prepare(&queue))
            continue;
        for (size_t i = 0; i < counts[c]; i++) {
            assert_true(key_queue_prepare(&queue) && key_queue_pop(&queue, &key));
            assert_memory_equal(&key, &sorted[i], sizeof(key));
        }
        assert_false(key_queue_pop(&queue, &key));
        key_queue_free(&queue);
    }
}

static void only_printable_utf8_passes_unescaped(void **state)
{
    static const char *const cases[][2] = {
        {"a\"b\\c", "a\"b\\c"},
        {"\xc3\xa9\xe2\x82\xac\xf0\x9f\x8c\xb3", "\xc3\xa9\xe2\x82\xac\xf0\x9f\x8c\xb3"},
        {"\n\x1b\x7f", "\\x0a\\x1b\\x7f"},
        {"\xc2\x9b", "\\xc2\\x9b"},                   /* a C1 control */
        {"\xe9", "\\xe9"},                            /* Latin-1 */
        {"\xc0\xaf", "\\xc0\\xaf"},                   /* overlong */
        {"\xed\xa0\x80", "\\xed\\xa0\\x80"},          /* a surrogate */
        {"\xf4\x90\x80\x80", "\\xf4\\x90\\x80\\x80"}, /* past the last character */
    };
    char out[64];

    (void)state;
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_string_equal(text_escape(cases[i][0], out, sizeof(out)), cases[i][1]);
    assert_string_equal(text_escape("a\xe2\x82\xac", out, 4), "a");
}

static void any_bytes_make_a_json_string(void **state)
{
    unsigned seed = chosen_seed();

    (void)state;
    for (int round = 0; round < 50000; round++) {
        char name[IF_NAMESIZE] = "";

        for (size_t i = 0; i + 1 < sizeof(name); i++)
            name[i] = (char)(rand_r(&seed) | (round % 2 ? 0x80 : 0));

        json_t *text = json_text(name);

        assert_true(json_is_string(text));
        json_decref(text);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_request_is_one_exact_line),
        cmocka_unit_test(a_request_is_bounded),
        cmocka_unit_test(keys_come_out_in_order),
        cmocka_unit_test(only_printable_utf8_passes_unescaped),
        cmocka_unit_test(any_bytes_make_a_json_string),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
