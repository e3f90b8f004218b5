/* Requests on the control socket: the verdict depends on the first line, however it arrives. */
#include "cbtd/control.h"
#include "cbtd/control_protocol.h"
#include "cbtd/report.h"
#include "fuzz.h"

static enum request_status judge(const uint8_t *data, size_t size)
{
    struct request request;

    return request_parse((const char *)data, size, &request);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const uint8_t *end = memchr(data, '\n', size);
    size_t length = end ? (size_t)(end - data) : size;
    enum request_status status = judge(data, size);

    require((status == REQUEST_TOO_LONG) == (length >= CONTROL_MAX_REQUEST));
    if (status == REQUEST_TOO_LONG)
        return 0;
    require(judge(data, length) == REQUEST_INCOMPLETE);
    require(status == (end ? judge(data, length + 1) : REQUEST_INCOMPLETE));
    if (end)
        require(memchr(data, '\0', length) ? status == REQUEST_UNKNOWN
                                           : status != REQUEST_INCOMPLETE);
    return 0;
}
