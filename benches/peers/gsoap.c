/* The least that a gSOAP BSF can do: one HMAC, no store, no policy, a thread for each connection.
 * Argument: the port on loopback. */

#include <netinet/tcp.h>
#include <openssl/hmac.h>
#include <pthread.h>

#include "soapH.h"
#include "GBAServiceBinding.nsmap"

int __ns1__requestBootstrappingInfo(struct soap *soap,
                                    struct _ns1__requestBootstrappingInfoRequest *request,
                                    struct _ns1__requestBootstrappingInfoResponse *answer) {
  answer->meKeyMaterial.__size = 32;
  answer->meKeyMaterial.__ptr = soap_malloc(soap, 32);
  HMAC(EVP_sha256(), request->btid, strlen(request->btid), request->nafid.__ptr,
       request->nafid.__size, answer->meKeyMaterial.__ptr, NULL);
  answer->bootstrappingInfoCreationTime = time(NULL);
  answer->keyExpiryTime = answer->bootstrappingInfoCreationTime + 3600;
  return SOAP_OK;
}

/* Frees each request's data, which soap_serve would keep until the connection ends. */
static int tidy(struct soap *soap) {
  soap_end(soap);
  return SOAP_OK;
}

static void *serve(void *soap) {
  soap_serve(soap);
  soap_end(soap);
  soap_free(soap);
  return NULL;
}

int main(int argc, char **argv) {
  struct soap *soap = soap_new1(SOAP_IO_KEEPALIVE | SOAP_C_UTFSTRING);
  soap->max_keep_alive = 0;
  soap->bind_flags = SO_REUSEADDR;
  soap->socket_flags = MSG_NOSIGNAL;
  soap->fserveloop = tidy;
  if (argc != 2 || !soap_valid_socket(soap_bind(soap, "127.0.0.1", atoi(argv[1]), 1024)))
    return 1;
  while (soap_valid_socket(soap_accept(soap))) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, serve, soap_copy(soap)) || pthread_detach(thread))
      return 1;
  }
  return 1;
}
