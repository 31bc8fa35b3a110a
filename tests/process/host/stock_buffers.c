/* Preloaded into a process, this limits its socket buffers as a stock rmem_max and wmem_max do. */

#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

int setsockopt(int socket, int level, int name, const void *value, socklen_t length) {
    static const int stock = 212992;
    int is_buffer = level == SOL_SOCKET && (name == SO_RCVBUF || name == SO_SNDBUF);
    if (is_buffer && length == sizeof stock && *(const int *)value > stock) {
        value = &stock;
    }
    return syscall(SYS_setsockopt, socket, level, name, value, length);
}
