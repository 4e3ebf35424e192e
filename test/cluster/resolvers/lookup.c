// Prints the addresses that the C library finds for a name.
#include <err.h>
#include <netdb.h>
#include <stdio.h>

int main(int argc, char **argv)
{
	struct addrinfo hints = { .ai_socktype = SOCK_STREAM }, *found;
	int error = getaddrinfo(argv[argc - 1], NULL, &hints, &found);
	char text[64];

	if (error)
		errx(1, "%s", gai_strerror(error));
	for (; found; found = found->ai_next) {
		if (getnameinfo(found->ai_addr, found->ai_addrlen, text, sizeof(text), NULL, 0,
				NI_NUMERICHOST))
			errx(1, "an address cannot be printed");
		puts(text);
	}
	return 0;
}
