// A DNS client and server that do as little as they can, for one name with one IPv4 address.
#pragma once

#include "pairs.h"

#include <string.h>

/* The name must match names.js. */
#define QUERY "\0\0\1\0\0\1\0\0\0\0\0\0\10api-5555\7example\3com\0\0\1\0\1"
#define QUERY_SIZE (sizeof(QUERY) - 1)
/* An A record for the question's name, with a TTL of 300 seconds, up to its address. */
#define RECORD "\xc0\x0c\0\1\0\1\0\0\1\x2c\0\4"
#define RECORD_SIZE (sizeof(RECORD) - 1)
#define MAX_MESSAGE 512
/* 198.18.0.0/15. */
#define FIRST_ADDRESS 0xc6120000
#define ADDRESSES 0x20000

static inline int dns_listen(const struct pair *pair)
{
	struct sockaddr_in any = { AF_INET, pair->to.sin_port, { INADDR_ANY }, { 0 } };
	int server;

	enter(pair->server_netns);
	server = check(socket(AF_INET, SOCK_DGRAM, 0), "socket");
	check(bind(server, (struct sockaddr *)&any, sizeof(any)), "bind");
	return server;
}

static inline int dns_connect(const struct pair *pair)
{
	int client = check(socket(AF_INET, SOCK_DGRAM, 0), "socket");

	pair_dial(pair, client);
	return client;
}

static inline void dns_ask(int client, uint16_t id)
{
	char query[] = QUERY;

	memcpy(query, &id, sizeof(id));
	check(send(client, query, QUERY_SIZE, 0), "send");
}

static inline int dns_receive(int fd, char message[MAX_MESSAGE], struct sockaddr_in *from)
{
	socklen_t length = sizeof(*from);
	int size;

	do
		size = recvfrom(fd, message, MAX_MESSAGE, MSG_DONTWAIT, (struct sockaddr *)from,
				&length);
	while (must_retry(size, fd));
	return check(size, "recvfrom");
}

/* Answers one query with the address that has this number. */
static inline void dns_answer(int server, uint32_t number)
{
	uint32_t address = htonl(FIRST_ADDRESS + number % ADDRESSES);
	char message[MAX_MESSAGE];
	struct sockaddr_in from;

	dns_receive(server, message, &from);
	memcpy(message + 2, "\x81\x80\0\1\0\1\0\0\0\0", 10);
	memcpy(message + QUERY_SIZE, RECORD, RECORD_SIZE);
	memcpy(message + QUERY_SIZE + RECORD_SIZE, &address, sizeof(address));
	check(sendto(server, message, QUERY_SIZE + RECORD_SIZE + sizeof(address), 0,
		     (struct sockaddr *)&from, sizeof(from)),
	      "sendto");
}

/* The address in the next answer, which must have one record and end with it. */
static inline struct in_addr dns_read_answer(int client)
{
	char message[MAX_MESSAGE];
	struct sockaddr_in from;
	struct in_addr address;
	int size = dns_receive(client, message, &from);

	if (size <= (int)QUERY_SIZE || memcmp(message + 6, "\0\1\0\0\0\0", 6))
		errx(1, "an answer does not have exactly one record");
	memcpy(&address, message + size - sizeof(address), sizeof(address));
	return address;
}
