// What the load generators share: pairs of pods, and timing them in turn.
// One thread drives both ends, so every nanosecond spent in a BPF program lowers the rate.
#pragma once

#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#define MAX_PAIRS 8
#define BACKLOG 128
#define TIMEOUT_MS 10000

struct pair {
	int client_netns;
	int server_netns;
	struct sockaddr_in to;
	int listener;
	/* The ends of an open connection. */
	int client;
	int server;
	/* How many connections have been made and closed. */
	int closed;
};

static inline int check(int result, const char *what)
{
	if (result < 0)
		err(1, "%s", what);
	return result;
}

static inline double nanoseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1e9 + now.tv_nsec;
}

static inline void enter(int netns)
{
	check(setns(netns, CLONE_NEWNET), "setns");
}

/* `words` are CLIENT_NETNS SERVER_NETNS SERVER_IPV4. */
static inline struct pair pair_from(char **words, const char *port)
{
	return (struct pair){
		.client_netns = check(open(words[0], O_RDONLY), words[0]),
		.server_netns = check(open(words[1], O_RDONLY), words[1]),
		.to = { AF_INET, htons(atoi(port)), { inet_addr(words[2]) }, { 0 } },
	};
}

static inline int tcp_socket(int flags)
{
	int fd = check(socket(AF_INET, SOCK_STREAM | flags, 0), "socket");

	// Linux's usual choice. BBR paces itself, which would measure its timers instead.
	check(setsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, "cubic", 5), "choosing cubic");
	return fd;
}

/* Whether a call that would have blocked should be made again. A lost packet ends the run. */
static inline int must_retry(int result, int fd)
{
	struct pollfd readable = { fd, POLLIN, 0 };

	if (result >= 0 || errno != EAGAIN)
		return 0;
	if (check(poll(&readable, 1, TIMEOUT_MS), "poll") == 0)
		errx(1, "nothing arrived in %d ms", TIMEOUT_MS);
	return 1;
}

static inline void pair_listen(struct pair *pair)
{
	enter(pair->server_netns);
	pair->listener = tcp_socket(SOCK_NONBLOCK);
	check(bind(pair->listener, (struct sockaddr *)&pair->to, sizeof(pair->to)), "bind");
	check(listen(pair->listener, BACKLOG), "listen");
}

static inline void pair_dial(const struct pair *pair, int client)
{
	if (connect(client, (const struct sockaddr *)&pair->to, sizeof(pair->to)) &&
	    errno != EINPROGRESS)
		err(1, "connect");
}

static inline int pair_accept(const struct pair *pair)
{
	int server;

	do
		server = accept(pair->listener, NULL, NULL);
	while (must_retry(server, pair->listener));
	return check(server, "accept");
}

static inline void pair_connect(struct pair *pair)
{
	pair_listen(pair);
	enter(pair->client_netns);
	pair->client = tcp_socket(SOCK_NONBLOCK);
	pair_dial(pair, pair->client);
	pair->server = pair_accept(pair);
}

/*
 * A generator's `main`. The pairs take turns in short bursts, so noise affects all equally.
 * Prints a line for each round, with the rate that `burst` returned for each pair.
 */
static inline int time_pairs(int argc, char **argv, void (*prepare)(struct pair *),
			     double (*burst)(struct pair *))
{
	struct pair pairs[MAX_PAIRS];
	double rates[MAX_PAIRS];
	int count = (argc - 3) / 3;

	if (count < 1 || count > MAX_PAIRS)
		errx(2, "the arguments are ROUNDS PORT {CLIENT_NETNS SERVER_NETNS SERVER_IPV4}...");
	for (int i = 0; i < count; i++) {
		pairs[i] = pair_from(&argv[3 + 3 * i], argv[2]);
		prepare(&pairs[i]);
	}

	for (int round = 0; round < atoi(argv[1]); round++) {
		for (int i = 0; i < count; i++)
			rates[(round + i) % count] = burst(&pairs[(round + i) % count]);
		for (int i = 0; i < count; i++)
			printf("%f%c", rates[i], i + 1 < count ? ' ' : '\n');
	}
	return 0;
}

static inline void send_byte(int fd)
{
	check(send(fd, "x", 1, MSG_NOSIGNAL), "send");
}

static inline void receive_byte(int fd)
{
	char byte;
	int size;

	do
		size = recv(fd, &byte, 1, MSG_DONTWAIT);
	while (must_retry(size, fd));
	if (check(size, "recv") == 0)
		errx(1, "the connection closed early");
}
