const secrets = new Set<string>()

/** Marks a key or password, so that `hideSecrets` removes it from whatever a library puts into an error message. */
export function keepSecret(secret: string): void {
  // A very short password would blank out ordinary words; inside a URL it is still caught by the pattern below.
  if (secret.length >= 6) secrets.add(secret).add(JSON.stringify(secret).slice(1, -1))
}

/** For a process that goes on under another identity, as a test's worker does. */
export function forgetSecrets(): void {
  secrets.clear()
}

export function hideSecrets(text: string): string {
  let result = text.replace(/(postgres(?:ql)?:\/\/[^\s:@/"]*:)[^\s"]*@/g, '$1[hidden]@')
  // Also those that were never marked, as when one is pasted into the wrong setting.
  result = result.replace(/\b(nsec1|secret=|password=)[\w%~-]{6,}/gi, '$1[hidden]')
  for (const secret of secrets) result = result.replaceAll(secret, '[hidden]')
  return result
}

/** An operator's URL as strangers may see it: a login or query may be a token. */
export function publicUrl(url: string): string {
  const { protocol, host, pathname } = new URL(url)
  return `${protocol}//${host}${pathname}`
}
