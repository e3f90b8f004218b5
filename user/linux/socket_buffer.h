/* Socket buffers beyond the rmem_max and wmem_max sysctls, whose defaults hold no real burst. */
#ifndef LINUX_SOCKET_BUFFER_H
#define LINUX_SOCKET_BUFFER_H

#include <sys/socket.h>

/* `option` is SO_RCVBUF or SO_SNDBUF. Without the privilege, the sysctl's limit is taken. */
static inline void socket_grow_buffer(int fd, int option, int size)
{
    int forced = option == SO_RCVBUF ? SO_RCVBUFFORCE : SO_SNDBUFFORCE;

    if (setsockopt(fd, SOL_SOCKET, forced, &size, sizeof(size)) < 0)
        setsockopt(fd, SOL_SOCKET, option, &size, sizeof(size));
}

#endif
