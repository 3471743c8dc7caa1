<tomcat-users>
  <user username="alice" password="unused" roles="manager-gui"/>
  <user username="bob" password="unused" roles="manager-gui"/>
</tomcat-users>
